/* The store to `next` is merged into an `stp` after the `stlr` that publishes the node. */
#include <stdatomic.h>
#include <stdlib.h>
struct node { long key; struct node *next; long copy; };
struct node *_Atomic top;
long low, high = 8;

void test(void) {
    struct node *node = malloc(sizeof *node);
    if (!node) return;
    node->key = low + high;
    node->next = 0;
    node->copy = 1;
    node->next = atomic_load_explicit(&top, memory_order_relaxed);
    atomic_store(&top, node);
    node->copy = node->key;
}
