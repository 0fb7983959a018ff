# The fast engine's loop within qemu, which `qemu/fast/mod.rs` describes. It is copied out of the executable, so it
# refers to nothing outside itself. It borrows tp to enter and leave blocks.

    .text
    .option norvc
    .option norelax
    .balign 4
    .globl cmmfuzz_monitor, cmmfuzz_monitor_exit, cmmfuzz_monitor_hook
    .globl cmmfuzz_save_vectors, cmmfuzz_load_vectors, cmmfuzz_thread_pointer

.macro control register
    lla \register, .Lmonitor + CONTROL
.endm

# Moves all registers but zero, tp and a0 to or from the entry that tp leads to.
.macro general_registers move
.irp n, 1, 2, 3, 5, 6, 7, 8, 9, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31
    \move x\n, 8 * \n(tp)
.endr
.endm

# Stops unless `value` lies within the start and length at `bounds`. It is left as an offset from that start.
.macro within value, bounds
    ld t0, \bounds(s0)
    ld t1, \bounds + 8(s0)
    sub \value, \value, t0
    bgeu \value, t1, .Lstop
.endm

cmmfuzz_monitor:
.Lmonitor:
    control s0
    ld a0, MAP_START(s0)
    ld a1, MAP_LENGTH(s0)
    li a2, ALL_RIGHTS
    li a3, SHARED_AND_FIXED
    ld a4, MAP_FILE(s0)
    li a5, 4096
    li a7, SYS_MMAP
    ecall
    bltz a0, .Lquit

# Writes a byte to the tracer, and waits for one. From here on s0 has the variables' address.
.Lanswer:
    addi a1, s0, SPARE + 8
    li a2, 1
    li a0, 1
    li a7, SYS_WRITE
    ecall
    li a0, 0
    li a7, SYS_READ
    ecall
    bne a0, a2, .Lquit
    ld a0, VECTORS_IN(s0)
    jal .Lload_vectors
    ld tp, ENTRY(s0)
    ld a0, FIRST_CODE(s0)

# Runs the code at a0 in the state of the entry at tp.
.Lenter:
    sd a0, SPARE(s0)
    general_registers ld
    ld a0, 80(tp)
    control tp
    ld tp, SPARE(tp)
    jr tp

# The block for a stub that only returns 0, as the recorder will. Exit 0 is a return.
cmmfuzz_monitor_hook:
    li a1, UNWRITTEN
.irp register, a2, a3, a4, a5, a6, a7
    mv \register, a1
.endr
    control tp
    sd zero, SPARE(tp)
    li a0, 0

# Blocks come here with the exit's number in a0, and the program's a0 in SPARE.
cmmfuzz_monitor_exit:
    control tp
    ld tp, ENTRY(tp)
    addi tp, tp, ENTRY_SIZE
    general_registers sd
    control s0
    sd tp, ENTRY(s0)
    sd a0, EXIT_TAKEN(tp)
    ld t0, SPARE(s0)
    sd t0, 80(tp)
    ld t0, THREAD_POINTER(s0)
    sd t0, 32(tp)

    # Take the exit.
    ld a1, EXITS(s0)
    slli a0, a0, EXIT_SIZE_LOG
    add a1, a1, a0
    lhu t0, EXIT_BASE(a1)
    add t0, t0, tp
    ld a2, 0(t0)
    ld t0, EXIT_OFFSET(a1)
    add a2, a2, t0
    sd a2, PROGRAM_COUNTER(tp)
    lhu t0, EXIT_LINK(a1)
    add t0, t0, tp
    ld t1, EXIT_LINK_VALUE(a1)
    sd t1, 0(t0)

    # Find the next block, unless the log is full or the stack pointer has strayed.
    ld t0, LAST_ENTRY(s0)
    bgeu tp, t0, .Lstop
    addi a3, sp, -1
    within a3, STACK_START
    within a2, TEXT_START
    ld t0, TABLE(s0)
    srli a2, a2, 1
    slli a2, a2, 2
    add t0, t0, a2
    lwu a1, 0(t0)
    beqz a1, .Lstop
    add a1, a1, s0
    ld a0, BLOCK_CODE(a1)
    lbu a4, BLOCK_KIND(a1)
    beqz a4, .Lenter
    li t0, KIND_STOP
    beq a4, t0, .Lstop

    # Its access, which has no index, must be within bounds. What a store overwrites, 16 bytes at most, goes in the log.
    lhu t0, BLOCK_BASE(a1)
    add t0, t0, tp
    ld a2, 0(t0)
    ld t0, BLOCK_DISPLACEMENT(a1)
    add a2, a2, t0
    li t0, KIND_STORE
    beq a4, t0, .Lstore
    within a2, READABLE_START
    j .Lenter
.Lstore:
    mv a3, a2
    within a3, WRITABLE_START
.irp offset, 0, 8
    ld t0, \offset(a2)
    sd t0, OVERWRITTEN + \offset(tp)
.endr
    j .Lenter

.Lstop:
    ld a0, VECTORS_OUT(s0)
    jal .Lsave_vectors
    j .Lanswer

.Lquit:
    li a7, SYS_EXIT
    ecall

# The area at a0 has the floating-point registers, these four, and then the vector registers.
.equ SAVED_VL, 256
.equ SAVED_VTYPE, 264
.equ SAVED_VCSR, 272
.equ SAVED_FCSR, 280
.equ SAVED_VECTORS, 288

# Older assemblers know nothing of vectors, so their registers and instructions are given as numbers.
.equ VLE64_V0_AT_T0, 0x0202f007
.equ VSE64_V0_AT_T0, 0x0202f027
.equ VSETVLI_T1_MOST_E64_M8, 0x0db07357
.equ VSETVL_T2_T3, 0x81c3f057

# Leaves the length and type as the area has them.
.macro vectors move_float, move_group
.irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31
    \move_float f\n, 8 * \n(a0)
.endr
    .word VSETVLI_T1_MOST_E64_M8
    slli t1, t1, 3
    addi t0, a0, SAVED_VECTORS
.irp n, 0, 8, 16, 24
    .word \move_group | (\n << 7)
    add t0, t0, t1
.endr
    ld t2, SAVED_VL(a0)
    ld t3, SAVED_VTYPE(a0)
    .word VSETVL_T2_T3
.endm

cmmfuzz_save_vectors:
.Lsave_vectors:
    csrr t0, 0xc20              # vl
    sd t0, SAVED_VL(a0)
    csrr t0, 0xc21              # vtype
    sd t0, SAVED_VTYPE(a0)
    csrr t0, 0x00f              # vcsr
    sd t0, SAVED_VCSR(a0)
    frcsr t0
    sd t0, SAVED_FCSR(a0)
    vectors fsd, VSE64_V0_AT_T0
    ret

cmmfuzz_load_vectors:
.Lload_vectors:
    ld t0, SAVED_VCSR(a0)
    csrw 0x00f, t0              # vcsr
    ld t0, SAVED_FCSR(a0)
    fscsr t0
    vectors fld, VLE64_V0_AT_T0
    ret

cmmfuzz_thread_pointer:
    mv a0, tp
    ret
    .size cmmfuzz_monitor, . - cmmfuzz_monitor
