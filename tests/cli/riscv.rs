//! What only RISC-V's code, convention and tools ask of a check.

use crate::{FAULT_MACROS, Output, command, finish, has, write};

const GCC: &str = "riscv64-linux-gnu-gcc";
const CLANG: &str = "clang-19 --target=riscv64-linux-gnu";

fn check(cc: &str, program: &str) -> Option<Output> {
    if ![GCC, "qemu-riscv64"].into_iter().chain(cc.split(' ').next()).all(has) {
        return None;
    }
    let folder = tempfile::tempdir().unwrap();
    let source = write(&folder, "program.c", [FAULT_MACROS, program].concat());
    Some(finish(command().arg("check").arg(source).args(["--cc", cc, "--envs", "3", "--json"])))
}

fn verdicts(output: &Output) -> Vec<String> {
    let entries = output.json()["entries"].as_array().unwrap().clone();
    entries.iter().map(|entry| entry["verdict"].as_str().unwrap().into()).collect()
}

#[test]
fn the_runtime_and_the_recorder_keep_the_convention() {
    let program = r#"
        #include <stdio.h>
        #include <stdlib.h>
        int word = -5; unsigned char flag; long wide; char text[16]; __thread int own;
        static int compare(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }
        void test_extension(void) { wide = __atomic_load_n(&word, __ATOMIC_RELAXED); }
        void test_byte(void) { wide = __sync_lock_test_and_set(&flag, 1); __sync_lock_test_and_set(&flag, 7); }
        void test_variadic(void) { if (snprintf(text, sizeof text, "%.1f %d", 2.5 + own, 77) != 6 || text[5] != '7') abort(); }
        void test_callbacks(void) {
            int sorted[] = {4, 1, 3, 2}, key = 3;
            qsort(sorted, 4, sizeof key, compare);
            wide = bsearch(&key, sorted, 4, sizeof key, compare) == &sorted[2] ? 1 : (abort(), 0);
        }"#;
    for output in [GCC, CLANG, &format!("{CLANG} -flto")].into_iter().filter_map(|cc| check(cc, program)) {
        assert_eq!(verdicts(&output), ["pass"; 4], "{}", output.stdout);
    }
}

#[test]
fn a_vector_store_is_held_to_its_mask_stride_and_indices() {
    let program = r#"
        #include <riscv_vector.h>
        int cells[16];
        #define ONES __riscv_vmv_v_x_i32m1(1, 4)
        #define BELOW(n) __riscv_vmsltu_vx_u32m1_b32(__riscv_vid_v_u32m1(4), n, 4)
        #define STEPS(n) __riscv_vmul_vx_u32m1(__riscv_vid_v_u32m1(4), n, 4)
        void test_masked(void) { BAD(cells[0] = cells[1] = 1, __riscv_vse32_v_i32m1_m(BELOW(2), cells, ONES, 4)); }
        void test_too_wide(void) { BAD(cells[0] = cells[1] = 1, __riscv_vse32_v_i32m1_m(BELOW(3), cells, ONES, 4)); }
        void test_strided(void) { BAD(cells[0] = cells[3] = 1, __riscv_vsse32_v_i32m1(cells, 12, ONES, 2)); }
        void test_indexed(void) { BAD(cells[0] = cells[5] = 1, __riscv_vsuxei32_v_i32m1(cells, STEPS(20), ONES, 2)); }"#;
    let Some(output) = check(&format!("{CLANG} -march=rv64gcv"), program) else { return };
    assert_eq!(verdicts(&output), ["pass", "fail", "pass", "pass"], "{}", output.stdout);
}

#[test]
fn an_instruction_that_is_not_understood_is_named() {
    let program =
        r#"char line[64]; void test(void) { line[0] = 1; asm volatile(".insn i 0x0f, 2, zero, 4(%0)" :: "r"(line)); }"#;
    let Some(output) = check(GCC, program) else { return };
    assert!(output.status == 125 && output.stdout.contains("cbo.zero"), "{}", output.stdout);
}

#[test]
fn blocks_lent_in_turn_at_an_idle_release_are_not_confused() {
    let program = "char *lent, seen; int gate;
        void test(void) {
            for (int i = 0; i < 3; i++) {
                char *block = __builtin_calloc(1, 1);
                if (block) { lent = block; __atomic_fetch_or(&gate, 0, __ATOMIC_RELEASE); seen = *block; }
            }
        }";
    if let Some(output) = check(GCC, program) {
        assert_eq!(verdicts(&output), ["pass"], "{}", output.stdout);
    }
}

#[test]
fn setting_a_bit_that_is_set_is_no_store_to_a_neighbour() {
    let program = "unsigned char mine, theirs, which = 1;
        void test(void) {
            unsigned char *flag = which ? &mine : &theirs;
            __atomic_store_n(flag, 255, __ATOMIC_RELEASE);
            __sync_lock_test_and_set(flag, 1);
            __sync_and_and_fetch(&theirs, 0);
        }";
    if let Some(output) = check(GCC, program) {
        assert_eq!(verdicts(&output), ["pass"], "{}", output.stdout);
    }
}

#[test]
fn a_load_before_its_fence_needs_the_order_only_if_its_value_is_used() {
    let program = r#"int data, seen;
        #define EARLY(value) __asm__("lw %0, %1" : "=r"(value) : "m"(data)); __asm__ volatile("" : : "r"(value))
        void test_unused(void) {
            int value;
            BAD(, EARLY(value)); __atomic_thread_fence(__ATOMIC_SEQ_CST); BAD(value = data, );
            seen = 0;
        }
        void test_used(void) {
            int value;
            BAD(, EARLY(value)); __atomic_thread_fence(__ATOMIC_SEQ_CST); BAD(value = data, );
            seen = value;
        }"#;
    if let Some(output) = check(GCC, program) {
        assert_eq!(verdicts(&output), ["pass", "fail"], "{}", output.stdout);
    }
}

#[test]
fn an_idle_operation_that_the_library_has_made_is_not_played_again_by_its_neighbour() {
    let program = r#"struct __attribute__((aligned(4))) { unsigned char called, inlined; } word = {1, 9};
        void test(void) {
            if (__atomic_fetch_or(&word.called, 0, __ATOMIC_RELAXED))
                __sync_or_and_fetch(&word.inlined, 9);
        }"#;
    if let Some(output) = check(GCC, program) {
        assert_eq!(verdicts(&output), ["pass"], "{}", output.stdout);
    }
}
