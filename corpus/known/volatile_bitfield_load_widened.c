/* Only `level` is read, and `port` is another volatile object. */
volatile struct { int port, level : 12; } device;
int r;
void test(void) { r = device.level == 26607; }
