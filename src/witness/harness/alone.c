int main(void) {
    @SETUP@
    @CALL@
    @CHECK@
    puts("nothing forbidden was seen");
}
