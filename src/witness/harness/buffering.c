#define @APART __attribute__((aligned(128)))
static int @started @APART, @finished @APART, @mine @APART, @theirs @APART, @missed @APART;
static volatile char @ballast[8][128] @APART; /* stores that miss the cache, and hold up those behind them */

static void *@other_thread(void *@unused) {
    for (int @round = 1, @due; (@due = __atomic_load_n(&@started, __ATOMIC_ACQUIRE)) >= 0;) {
        if (@due != @round) continue;
        @delay(@round % 61);
        __atomic_store_n(&@theirs, 1, __ATOMIC_SEQ_CST);
        @OTHER@
        for (int @line = 0; @line < 8; @line++) @ballast[@line][1] = 1;
        __atomic_store_n(&@finished, @round++, __ATOMIC_RELEASE);
    }
    return @unused;
}

int main(int @argc, char **@argv) {
    double @end = @now() + (@argc > 1 ? atof(@argv[1]) : 3);
    pthread_t @other;
    @SETUP@
    pthread_create(&@other, 0, @other_thread, 0);
    for (int @round = 1; @now() < @end; @round++) {
        @RESET@
        @mine = @theirs = 0;
        __atomic_store_n(&@started, @round, __ATOMIC_SEQ_CST);
        @delay(@round % 509);
        for (int @line = 0; @line < 8; @line++) @ballast[@line][0] = 1;
        __atomic_store_n(&@mine, 1, __ATOMIC_RELAXED);
        @CALL@
        int @saw = __atomic_load_n(&@theirs, __ATOMIC_SEQ_CST);
        while (__atomic_load_n(&@finished, __ATOMIC_ACQUIRE) != @round) {}
        if (@missed && !@saw) puts("forbidden: neither thread saw the other's store"), exit(1);
    }
    __atomic_store_n(&@started, -1, __ATOMIC_RELAXED), pthread_join(@other, 0);
    puts("nothing forbidden was seen");
}
