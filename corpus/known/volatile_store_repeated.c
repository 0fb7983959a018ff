/* `port` is written four times, not five. */
volatile int port;
unsigned count;

void test(void) {
    for (int i = 0; i < 4; i++) {
        count++;
        port = 0;
    }
}
