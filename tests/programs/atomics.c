/* Every spelling and size of atomic operation, libatomic, and locks. */
#include <pthread.h>
#include <stdatomic.h>
#include <threads.h>
struct triple { char a, b, c; };
struct pair { long a, b; };
_Atomic struct pair pair;
struct triple odd, seen_odd;
struct pair seen;
_Atomic float level;
int *_Atomic head;
int slots[4], word, old, data;
unsigned __int128 huge, seen_huge;
atomic_flag busy = ATOMIC_FLAG_INIT;
atomic_uint bits;
atomic_int turn;
pthread_rwlock_t rw = PTHREAD_RWLOCK_INITIALIZER;
pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t ready = PTHREAD_COND_INITIALIZER;
pthread_spinlock_t spin;
mtx_t c11;

void test_wide(void) {
    struct pair want = atomic_load(&pair), next = {want.b, 4};
    atomic_compare_exchange_strong(&pair, &want, next);
    seen = atomic_exchange(&pair, want);
    __atomic_load(&odd, &seen_odd, __ATOMIC_ACQUIRE);
    seen_huge = __atomic_fetch_add(&huge, 1, __ATOMIC_SEQ_CST);
}
void test_wide_loads(void) {
    seen = atomic_load(&pair);
    atomic_store(&turn, 1);
    seen = atomic_load(&pair);
}
void test_operators(void) {
    level += 1.5f;
    atomic_store(&head, slots);
    atomic_fetch_add(&head, 1);
    old = (atomic_fetch_or(&bits, 1u << (data & 31)) >> (data & 31)) & 1;
    bits ^= 6;
}
void test_sync(void) {
    old = __sync_fetch_and_nand(&word, 3);
    __sync_bool_compare_and_swap(&word, old, 2);
    __sync_synchronize();
    while (__sync_lock_test_and_set(&word, 1)) {}
    data ^= 1;
    __sync_lock_release(&word);
}
void test_mixed(void) {
    word = 1;
    data = word;
    __atomic_store_n(&word, 1, __ATOMIC_RELEASE);
    old = __atomic_load_n(&word, __ATOMIC_ACQUIRE) + word;
}
void test_waits(void) {
    while (atomic_flag_test_and_set(&busy)) {}
    data = 1;
    atomic_store(&turn, 1);
    while (atomic_load(&turn) != 2) {}
    old = data;
    atomic_store(&turn, 3);
    while (atomic_load(&turn) != 4) {}
    atomic_flag_clear(&busy);
}
void test_locks(void) {
    pthread_rwlock_rdlock(&rw), old = data, pthread_rwlock_unlock(&rw);
    pthread_spin_lock(&spin), data = 2, pthread_spin_unlock(&spin);
    if (mtx_trylock(&c11) == thrd_success) data = 3, mtx_unlock(&c11);
    pthread_mutex_lock(&m);
    while (!word) pthread_cond_wait(&ready, &m);
    pthread_mutex_unlock(&m);
}
void test_idle_operations(void) {
    atomic_thread_fence(memory_order_seq_cst);
    old = atomic_fetch_or(&bits, data);
    if (atomic_load(&bits)) old = atomic_fetch_xor(&bits, 0);
    atomic_fetch_sub(&turn, 0);
    turn &= 1;
    for (int i = 0; i < 3 && !atomic_load(&turn); i++) data = i;
}
_Atomic struct three { int a, b, c; } padded[2];
void test_padded(void) { atomic_exchange(&padded[1], ((struct three){data, 2, 3})); }

/* clang leaves a bare barrier for the first operation, and a write that comes late opens a path with one more. */
_Atomic unsigned long lagging = 7;
void test_idle_rmw_before_a_branch(void) {
    lagging -= 0;
    if (atomic_exchange(&lagging, 0) != 1)
        lagging ^= 1;
}

/* The same, where the write that comes late is the one meant for the barrier itself. */
int initialised;
void test_idle_rmw_before_double_checking(void) {
    __sync_fetch_and_or(&initialised, 0);
    data++;
    if (!__atomic_load_n(&initialised, __ATOMIC_ACQUIRE) && !__atomic_load_n(&initialised, __ATOMIC_RELAXED))
        __atomic_store_n(&initialised, 1, __ATOMIC_RELEASE);
    __sync_lock_release(&initialised);
    __sync_lock_release(&initialised);
}

/* clang pads these to four bytes, and before version 16 its debug information hides that in several ways. */
struct colour { unsigned char red, green, blue; } shown = {1, 2, 3};
_Atomic struct colour current, palette[3];
struct { _Atomic struct colour ink; long width; } pens[2];
__attribute__((noinline)) static void swap_colours(void) {
    shown = atomic_exchange(&current, shown);
    shown = atomic_exchange(&palette[1], shown);
    shown = atomic_exchange(&pens[1].ink, shown);
}
__attribute__((noinline)) static void litter_the_stack(void) {
    volatile char litter[512];
    for (int i = 0; i < 512; i++) litter[i] = 7 * i + 1;
}
void test_padding_holds_litter(void) {
    litter_the_stack();
    swap_colours();
}
