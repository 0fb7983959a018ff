/* handshake() names no memory but its argument's, yet another thread may write `note` while it runs. */
#include <stdatomic.h>
struct channel { atomic_int offered, taken; } channels[2] = {{0, 1}, {0, 1}};
int chosen, note = 4, before, after;

__attribute__((noinline)) static int handshake(struct channel *channel) {
    atomic_store_explicit(&channel->offered, 1, memory_order_release);
    return atomic_load_explicit(&channel->taken, memory_order_acquire);
}

void test(void) {
    before = note;
    if (handshake(&channels[chosen & 1]))
        after = note;
}
