/* A 64-bit device register must be read whole, though only its lower half is wanted. */
volatile unsigned long timer = 0x700000009;
long ticks;

void test(void) { ticks = (int)timer; }
