/* An RMW reads the latest value; a load need not. */
#include <stdatomic.h>
atomic_int mine, gate = 4;
int seen;

void test(void) {
    atomic_store_explicit(&mine, 1, memory_order_relaxed);
    seen = atomic_fetch_or_explicit(&gate, 0, memory_order_acquire);
}
