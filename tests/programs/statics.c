/* Statics that compilers may split, shrink or delete, and ones that they may not. */
#include <pthread.h>
#include <stdatomic.h>
static int write_only, never_written = 5, two_valued, escapes, pointed_to;
static struct { int a; long b; } split;
static atomic_int private_flag, shared_flag;
static volatile int port;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int out, *published, *initial = &pointed_to;

int is_set(void) { return two_valued; }
long get_b(void) { return split.b; }
void set_b(long b) { split.b = b; }
/* Optimised, it need not store what `seen` already holds. */
int seen;
void note_b(void) { int before = seen; seen = split.b == 12345 ? 1 : 2; seen = before; }
int poll(void) { return atomic_load(&shared_flag); }

void test_unshared(void) {
    static unsigned calls;
    calls++;
    write_only = out;
    atomic_store(&private_flag, 1);
    out = never_written + (calls & 1);
    port = 1, port = 2;
}
void test_shared(void) {
    pthread_mutex_lock(&lock);
    two_valued = 42, split.a = 1, split.b = 7;
    pthread_mutex_unlock(&lock);
    atomic_store(&shared_flag, 1);
    pthread_mutex_lock(&lock);
    out = split.b & 15;
    pthread_mutex_unlock(&lock);
}
void test_escaping(void) { escapes = 3; published = &escapes; pointed_to = 4; }
