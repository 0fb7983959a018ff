/* At -Oz the store is the shorter `orw $-1`, which reads the port too. */
volatile short port;

void test(void) { port = -1; }
