/* Atomics that are shorter than a word, which RISC-V changes through the word, and whose results it extends. */
#include <stdatomic.h>
#include <stdlib.h>
struct { _Atomic signed char level; char beside; _Atomic short count; } small = {-3, 1, -300};
long wide, *lent;

void test_signed_results(void) {
    wide = atomic_load(&small.level) + atomic_fetch_add(&small.count, 1) + atomic_exchange(&small.level, -9);
}

void test_publication(void) {
    long *block = malloc(sizeof *block);
    if (!block) return;
    *block = 4;
    lent = block;
    atomic_fetch_add_explicit(&small.count, 1, memory_order_release);
}

void test_single_weak_exchange(void) {
    short expected = -300;
    wide = atomic_compare_exchange_weak(&small.count, &expected, 2) ? 1 : expected;
}
