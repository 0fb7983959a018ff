/* A packed member cannot be stored under a mask, so both members are loaded, blended and stored in every round. */
struct __attribute__((packed)) slot { int used, tag, fresh, failed; };
struct table { struct slot slots[32]; };
int errors[32];

// cmmfuzz-entry test
void test(struct table *restrict table) {
    for (unsigned long i = 0; i < 32; i++) {
        if (errors[i] < 0) table->slots[i].failed = 1;
        else table->slots[i].used = table->slots[i].fresh;
    }
}
