/* Whoever finds the slot full may read the letter, so the write that fills it must come second. */
#include <stdatomic.h>
atomic_long slot;
long letter;

void test(void) {
    long empty = 0;
    letter = 41;
    atomic_compare_exchange_strong_explicit(&slot, &empty, 3, memory_order_release, memory_order_relaxed);
}
