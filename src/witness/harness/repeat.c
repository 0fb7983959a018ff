static int witness_done, witness_failed;

static int witness_is_forbidden(void) {
    @OTHER@
    return 0;
}

static void *witness_other_thread(void *unused) {
    while (!witness_failed && witness_has_time())
        for (int i = 0; i < 1000 && !witness_failed; i++)
            witness_failed = witness_is_forbidden();
    WITNESS_SET(witness_done, 1);
    return unused;
}

int main(int argc, char **argv) {
    pthread_t other;
    if (argc > 1)
        sscanf(argv[1], "%lf", &witness_seconds);
    witness_set_up();
    if (pthread_create(&other, 0, witness_other_thread, 0))
        return 2;
    while (!WITNESS_GET(witness_done)) {
        witness_reset();
        @CALL@
    }
    pthread_join(other, 0);
    if (!witness_failed)
        puts("nothing forbidden was seen");
    return witness_failed;
}
