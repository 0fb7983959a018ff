/* A _Bool holds 0 or 1, also when it is made from signed one-bit fields. */
struct { long count : 36, dirty : 1, spare : 19; unsigned char gap; long locked : 1; } page = {.dirty = -1};
_Atomic _Bool busy;

void test(void) { busy = page.dirty | page.locked; }
