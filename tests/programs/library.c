/* Library calls that compilers fold, inline and invent. */
#include <math.h>
#include <stdio.h>
#include <string.h>
char name[32] = "hello", copy[64], large[600], larger[600];
unsigned long length;
int same, count = 9;
double x = 2, root;
_Thread_local int mine;

void test_strings(void) {
    name[31] = 0;
    strcpy(copy, name);
    strcat(copy, "!");
    length = strlen(copy);
    same = memcmp(name, "hell", 4) == 0;
    printf("%d\n", same);
}
void test_blocks(void) {
    for (int i = 0; i < (count & 511); i++) large[i] = 0;
    memcpy(larger, large, sizeof large);
    memmove(large + 1, large, 40);
}
void test_mathematics(void) { root = sqrt(fabs(x)) + floor(x); }
void test_thread_local(void) { mine += count & 3; same = mine; }
