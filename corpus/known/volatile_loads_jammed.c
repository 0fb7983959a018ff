/* The source polls each port four times before the next. gcc jams two rounds of the outer loop, and alternates. */
volatile short ports[4][2];
long busy[4];
int slot;

void test(void) {
    for (unsigned long port = 0; port < 4; port++)
        for (slot = 0; slot < 4; slot++)
            if (ports[port][0])
                busy[slot]++;
}
