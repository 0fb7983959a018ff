/* Neither `port` (bytes 6 and 7) is ever read. */
struct device { long count : 34; volatile short port; } first, second;

void test(void) {
    first.count = 0;
    second.count = 0;
}
