/* Between the release and the acquire another thread may write either struct, so the second copy is not redundant. */
#include <stdatomic.h>
struct settings { int width, height, depth, rate, flags; } wanted = {1, 2, 3, 4, 5}, active;
atomic_int offered, taken = 1;

void test(void) {
    active = wanted;
    atomic_store_explicit(&offered, 1, memory_order_release);
    if (atomic_load_explicit(&taken, memory_order_acquire))
        active = wanted;
}
