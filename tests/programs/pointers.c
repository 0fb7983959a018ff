/* Pointer values, one past the end, function pointers, string literals and the heap. */
#include <stdint.h>
#include <stdlib.h>
int first[4] = {1, 2, 3, 4}, second[4], third;
int *cursor = first, *limit, *other;
uintptr_t tagged;
const char *message = "a";
struct __attribute__((packed)) link { char tag; int *target; } a = {1, &third}, b;
static int twice(int x) { return x & 7; }
int (*hook)(int);
void *block;

void test_walk(void) {
    limit = first + 4;
    while (cursor != limit) third ^= *cursor++;
    other = second + 4;
    tagged = (uintptr_t)&second[1] | 1;
}
void test_copy(void) { b = a; *b.target = 5; }
void test_private(void) {
    int *cell = malloc(sizeof *cell);
    *cell = third;
    hook = twice;
    message = third ? "yes" : "no";
    second[0] = hook(*cell);
    block = cell;
}

// One `add` may load and store `turn`, and its store publishes the variable.
int *lent;
long turn = 5;
void test_one_instruction_loads_and_publishes(void) {
    int own = 0;
    lent = &own;
    __atomic_thread_fence(__ATOMIC_RELEASE);
    for (int i = 0; __atomic_load_n(&turn, __ATOMIC_RELAXED) != 1; i++)
        if (i == 3) goto done;
    __atomic_store_n(&turn, __atomic_load_n(&turn, __ATOMIC_RELAXED) + 2, __ATOMIC_RELAXED);
done:
    lent = 0;
}
