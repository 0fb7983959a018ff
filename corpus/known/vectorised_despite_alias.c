// The loop is vectorised with no test for `p == q`. Each `low` is left 1, and should be 2.
struct pair { long low, high; };
struct table { struct pair row[19]; long count; } table = {.count = 5};

__attribute__((noinline)) void update(struct table *p, struct table *q, long bit) {
    long i = 0;
    do {
        if (p->count) p->row[i].low |= bit;
        q->row[i].low <<= 1;
        p->row[i].high += p->row[8].high;
    } while (++i < p->count % 19ul);
}

struct table *first = &table, *second = &table;

void test(void) { update(first, second, 1); }
