/* RISC-V: the load of `entry` is sunk into the arm that uses it, past the `fence rw,w` that hands it back. */
#include <stdatomic.h>
int entry = 4, wanted = 1, taken;
atomic_int vacant;

void test(void) {
    int value = entry, is_wanted = wanted;
    atomic_thread_fence(memory_order_release);
    if (is_wanted) {
        atomic_store_explicit(&vacant, 1, memory_order_relaxed);
        taken = value;
    }
}
