/* RISC-V: `sc.aq; fence iorw,ow; lr.aq` does not keep the write of the first before the read of the second, which fails. */
int mine, theirs = 1, wanted = 2, won;

void test(void) {
    __sync_bool_compare_and_swap(&mine, 0, 1);
    won = __sync_bool_compare_and_swap(&theirs, wanted, 3);
}
