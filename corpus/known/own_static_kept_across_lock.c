/* Another thread may call `test` while the lock is free, so `tickets` has to be stored and loaded again. */
#include <stdatomic.h>
atomic_flag busy;
unsigned last;

__attribute__((noinline)) static void enter(void) { while (atomic_flag_test_and_set(&busy)) {} }
__attribute__((noinline)) static void leave(void) { atomic_flag_clear(&busy); }

void test(void) {
    static unsigned tickets;
    enter();
    tickets += 2;
    leave();
    enter();
    last = tickets;
    leave();
}
