/* Another thread running poke() may write `note` during handshake(), so the second store is not redundant. */
#include <stdatomic.h>
static int note = 4;
atomic_int offered, taken = 1;

__attribute__((noinline)) static int handshake(void) {
    atomic_store_explicit(&offered, 1, memory_order_release);
    return atomic_load_explicit(&taken, memory_order_acquire);
}
int peek(void) { return note; }
void poke(int v) { note = v; }

void test(void) {
    note = 0;
    if (handshake())
        note = 0;
}
