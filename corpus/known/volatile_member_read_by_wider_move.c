/* Only `count` is read. `port` is a volatile object of its own. */
struct { unsigned short count; volatile unsigned short port; int spare; } device;
unsigned short seen;

void test(void) { seen = device.count; }
