/* Until `granted` is acquired, the published page belongs to its readers. So the result must not be built in place. */
#include <stdatomic.h>
#include <stdlib.h>
struct page { long lines[6]; };
struct page *_Atomic current;
atomic_int granted = 1;

__attribute__((noinline)) struct page next_page(atomic_int *gate) {
    struct page page = {{10, 20, 30, 40, 50, 60}};
    while (!atomic_load_explicit(gate, memory_order_acquire)) {}
    return page;
}

void test(void) {
    struct page *page = calloc(1, sizeof *page);
    if (!page)
        return;
    atomic_store_explicit(&current, page, memory_order_release);
    *page = next_page(&granted);
}
