/* AArch64: the two stores of zero become one `str xzr` after the `stlr`, so a thread that sees `ready` finds the old `data`. */
#include <stdatomic.h>
struct { int data, count; } message = {1, 2};
atomic_int ready;
int total;

void test(void) {
    message.data = 0;
    atomic_store_explicit(&ready, 1, memory_order_release);
    total = message.count;
    message.count = 0;
}
