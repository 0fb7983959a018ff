#include <pthread.h>
#include <stdatomic.h>
int g0, g3 = 44283;
static int g1 = 112;
pthread_mutex_t g2 = PTHREAD_MUTEX_INITIALIZER;
_Atomic unsigned short g4;
int get_g1(void) { return g1; }
void set_g1(int v) { g1 = v; }
__attribute__((noinline)) static int h0(void) {
    __atomic_exchange_n(&g3, 0, __ATOMIC_RELEASE);
    for (int i = 0; !atomic_load_explicit(&g4, memory_order_relaxed); i++)
        if (i == 2) return 0;
    atomic_thread_fence(memory_order_seq_cst);
    return 1;
}
void test(void) {
    if (g0)
        g0 = g1;
    else
        g0 = g0 - 1u;
    pthread_mutex_lock(&g2);
    g0 += (unsigned)g1;
    if (h0())
        g0 += (unsigned)g1;
    pthread_mutex_unlock(&g2);
}
