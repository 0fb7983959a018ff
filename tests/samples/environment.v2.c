/* The builds differ only when the lock is refused, as the last line records. */
#include <pthread.h>
pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int count;

void test(void) {
#ifdef __OPTIMIZE__
    int is_held = !pthread_mutex_trylock(&lock);
    *(volatile int *)&count = count + is_held;
    if (is_held)
        pthread_mutex_unlock(&lock);
#else
    if (!pthread_mutex_trylock(&lock)) {
        count++;
        pthread_mutex_unlock(&lock);
    }
#endif
}

// cmmfuzz-environment 2 {"initial":[],"changes":[{"moment":{"before":{"object":{"object":"lock","offset":0},"nth":0}},"effect":"refuse"}]}
