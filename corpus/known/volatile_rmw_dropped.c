/* A volatile read-modify-write must access its object, even if it changes nothing. */
volatile _Atomic int doorbell;

void test(void) { doorbell |= 0; }
