/* Another thread fills the cleared buffer, so the copy must read it and not store zeroes. */
#include <stdatomic.h>
#include <string.h>
int buffer[8], reply[8];
atomic_int asked, answered = 1;

void test(void) {
    memset(buffer, 0, sizeof buffer);
    atomic_store_explicit(&asked, 1, memory_order_release);
    if (atomic_load_explicit(&answered, memory_order_acquire))
        memcpy(reply, buffer, sizeof reply);
}
