// The block is taken to hold calloc's zeroes still, though it has been lent to another thread and has come back.
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

struct page { long used, words[3]; };
struct page *_Atomic lent;
atomic_int returned = 1;

void test(void) {
    struct page *page = calloc(1, sizeof *page);
    if (!page) return;
    atomic_store(&lent, page);
    if (atomic_load(&returned)) memset(page, 0, sizeof *page);
}
