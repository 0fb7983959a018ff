/* The first three marks are to be set. Once the unrolled rounds of the outer loop are fused, none is. */
unsigned marks[16] = {[3] = 215};

void test(void) {
    for (int round = 0; round < 4; round++) {
        int i = 0;
        do {
            if (marks[i])
                for (unsigned long k = 0; k < round && k < 16; k++)
                    if (marks[k] == 0)
                        marks[k] = 1;
        } while (++i < 16);
    }
}
