/* The result is unused, but a thread that already knows the flag to be set relies on the acquire to read `data`. */
#include <stdatomic.h>
struct reply { long words[5]; };
atomic_long first = 1, second = 1;
int which, data, seen;

__attribute__((noinline)) static struct reply await(struct reply reply, atomic_long *flag) {
    for (int tries = 0; !atomic_load_explicit(flag, memory_order_acquire); tries++)
        if (tries == 1)
            return (struct reply){0};
    reply.words[2]++;
    return reply;
}

void test(void) {
    await((struct reply){7}, which ? &first : &second);
    seen = data;
}
