/* With -fglobal-isel for x86-64, the volatile load is folded into the addition, and made by itself too. */
volatile double sensor;
double offset;

void test(void) { offset = sensor - 1.5; }
