/* The other thread writes `reply` between the release and the acquire, so the second call must be made. */
#include <stdatomic.h>
atomic_int asked, answered;
int reply, before, after;

__attribute__((noinline)) int peek(const int *place) { return *place; }

void test(void) {
    before = peek(&reply);
    atomic_store_explicit(&asked, 1, memory_order_release);
    if (atomic_load_explicit(&answered, memory_order_acquire))
        after = peek(&reply);
}
