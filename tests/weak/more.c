/* Right code that a checker could take for wrong. */
#include <stdatomic.h>
atomic_int word = 1;
_Atomic unsigned char left, right = 3;
unsigned char plain = 5;
int tries, table[4];

/* Each failure shows, so the reference has to fail with the store-exclusive. */
void test_counted(void) {
    int old = 1;
    while (!atomic_compare_exchange_weak(&word, &old, 7)) tries++;
}

void test_once(void) {
    int old = 1;
    tries = __atomic_compare_exchange_n((int *)&word, &old, 7, 1, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE);
}

/* Three objects in one word. */
void test_neighbours(void) {
    unsigned char old = plain;
    atomic_fetch_add_explicit(&left, 0, memory_order_acq_rel);
    plain = atomic_compare_exchange_strong(&right, &old, 9) + atomic_exchange(&left, 4);
}

/* Only a dependency orders each load before the store. */
void data(void) { atomic_store_explicit(&left, atomic_load_explicit(&word, memory_order_relaxed) + 1, memory_order_relaxed); }
void address(void) { table[atomic_load_explicit(&word, memory_order_relaxed) & 3] = 1; }
void control(void) { if (atomic_load_explicit(&word, memory_order_relaxed)) atomic_store_explicit(&left, 1, memory_order_relaxed); }
void independent(void) {
    int value = atomic_load_explicit(&word, memory_order_relaxed);
    atomic_store_explicit(&left, 1, memory_order_relaxed);
    tries = value;
}

/* A compiler barrier that nothing follows, and exclusives that the source writes out. */
_Alignas(16) long pair[2];
void test_assembly(void) {
#ifdef __aarch64__
    long low, high, status;
    __asm__ volatile("1: ldxp %0, %1, [%3]; add %0, %0, 1; stxp %w2, %0, %1, [%3]; cbnz %w2, 1b"
                     : "=&r"(low), "=&r"(high), "=&r"(status) : "r"(pair) : "memory");
#endif
    tries++;
    __asm__ volatile("" ::: "memory");
}
