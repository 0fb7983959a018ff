/* gcc's manual lets a vector be subscripted as an array is. clang loads it, replaces the lane and stores all of it. */
typedef unsigned lanes __attribute__((vector_size(16)));
lanes counts = {1, 2, 3, 4};
unsigned first = 5, third = 6;

void test(void) { counts[0] = first; counts[2] = third; }
