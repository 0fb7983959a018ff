// The fast engine's loop within qemu, which `qemu/fast/mod.rs` describes. It is copied out of the executable, so it
// refers to nothing outside itself. It borrows x30 to enter and leave blocks: the program's x30 is in the log's entry,
// and a block that changes it leaves the new value in SPARE.

    .text
    .arch armv8.2-a+sve
    .balign 16
    .globl cmmfuzz_monitor, cmmfuzz_monitor_exit, cmmfuzz_monitor_hook
    .globl cmmfuzz_save_vectors, cmmfuzz_load_vectors, cmmfuzz_thread_pointer

.macro control register
    adr \register, .Lmonitor + CONTROL
.endm

cmmfuzz_monitor:
.Lmonitor:
    control x30
    ldp x0, x1, [x30, MAP_START]
    mov x2, ALL_RIGHTS
    mov x3, SHARED_AND_FIXED
    ldr x4, [x30, MAP_FILE]
    mov x5, 4096
    mov x8, SYS_MMAP
    svc 0
    tbnz x0, 63, .Lquit
    ldr x0, [x30, THREAD_POINTER]
    msr tpidr_el0, x0

// Writes a byte to the tracer, and waits for one.
.Lanswer:
    control x30
    add x1, x30, SPARE + 8
    mov x2, 1
    mov x0, 1
    mov x8, SYS_WRITE
    svc 0
    mov x0, 0
    mov x8, SYS_READ
    svc 0
    cmp x0, 1
    b.ne .Lquit
    ldr x0, [x30, VECTORS_IN]
    bl .Lload_vectors
    control x30
    ldr x0, [x30, ENTRY]
    ldr x2, [x30, FIRST_CODE]

// Runs the code at x2 in the state of the entry at x0.
.Lenter:
    ldp x3, x4, [x0, 240]
    str x3, [x30, SPARE]
    mov sp, x4
    ldr x3, [x0, FLAGS]
    msr nzcv, x3
    mov x30, x2
    ldp x2, x3, [x0, 16]
    ldp x4, x5, [x0, 32]
    ldp x6, x7, [x0, 48]
    ldp x8, x9, [x0, 64]
    ldp x10, x11, [x0, 80]
    ldp x12, x13, [x0, 96]
    ldp x14, x15, [x0, 112]
    ldp x16, x17, [x0, 128]
    ldp x18, x19, [x0, 144]
    ldp x20, x21, [x0, 160]
    ldp x22, x23, [x0, 176]
    ldp x24, x25, [x0, 192]
    ldp x26, x27, [x0, 208]
    ldp x28, x29, [x0, 224]
    ldp x0, x1, [x0]
    br x30

// The block for a stub that only returns 0, as the recorder will. Exit 0 is a return.
cmmfuzz_monitor_hook:
    mov x1, UNWRITTEN & 0xffff
    movk x1, (UNWRITTEN >> 16) & 0xffff, lsl 16
    orr x1, x1, x1, lsl 32
.irp register, x2, x3, x4, x5, x6, x7
    mov \register, x1
.endr
    control x30
    mov x0, 0
    str x0, [x30, SPARE + 8]

// Blocks come here with the variables' address in x30, the exit's number in x0, and the program's x0 in SPARE + 8.
cmmfuzz_monitor_exit:
    ldr x30, [x30, ENTRY]
    add x30, x30, ENTRY_SIZE
    str x0, [x30, EXIT_TAKEN]
    str x1, [x30, 8]
    stp x2, x3, [x30, 16]
    stp x4, x5, [x30, 32]
    stp x6, x7, [x30, 48]
    stp x8, x9, [x30, 64]
    stp x10, x11, [x30, 80]
    stp x12, x13, [x30, 96]
    stp x14, x15, [x30, 112]
    stp x16, x17, [x30, 128]
    stp x18, x19, [x30, 144]
    stp x20, x21, [x30, 160]
    stp x22, x23, [x30, 176]
    stp x24, x25, [x30, 192]
    stp x26, x27, [x30, 208]
    stp x28, x29, [x30, 224]
    mov x1, x0
    mov x0, x30
    control x30
    str x0, [x30, ENTRY]
    ldp x2, x3, [x30, SPARE]
    mov x9, sp
    str x3, [x0]
    stp x2, x9, [x0, 240]
    mrs x2, nzcv
    str x2, [x0, FLAGS]

    // Take the exit.
    ldr x2, [x30, EXITS]
    add x1, x2, x1, lsl #EXIT_SIZE_LOG
    ldrh w2, [x1, EXIT_BASE]
    ldrh w3, [x1, EXIT_LINK]
    ldp x4, x5, [x1, EXIT_OFFSET]
    ldr x2, [x0, x2]
    add x2, x2, x4
    str x2, [x0, PROGRAM_COUNTER]
    str x5, [x0, x3]

    // Find the next block, unless the log is full or the stack pointer has strayed.
    ldr x3, [x30, LAST_ENTRY]
    cmp x0, x3
    b.hs .Lstop
    ldp x3, x4, [x30, STACK_START]
    sub x3, x9, x3
    cmp x3, x4
    b.hi .Lstop
    ldp x3, x4, [x30, TEXT_START]
    sub x2, x2, x3
    cmp x2, x4
    b.hs .Lstop
    ldr x3, [x30, TABLE]
    lsr x2, x2, 1
    ldr w1, [x3, x2, lsl 2]
    cbz w1, .Lstop
    add x1, x30, x1
    ldp x2, x3, [x1, BLOCK_CODE]
    ldrb w4, [x1, BLOCK_KIND]
    cbz w4, .Lenter
    cmp w4, KIND_STOP
    b.eq .Lstop

    // Its access must be within bounds. What a store overwrites goes in the log.
    ldrh w5, [x1, BLOCK_BASE]
    ldr x5, [x0, x5]
    add x3, x3, x5
    ldrh w5, [x1, BLOCK_INDEX]
    ldr x5, [x0, x5]
    ldrb w6, [x1, BLOCK_EXTENSION]
    sxtw x7, w5
    mov w8, w5
    cmp w6, 1
    csel x5, x7, x5, eq
    csel x5, x8, x5, hi
    ldrb w6, [x1, BLOCK_SHIFT]
    lsl x5, x5, x6
    add x3, x3, x5
    add x5, x30, x4, lsl 4
    ldp x5, x6, [x5, READABLE_START - 16 * KIND_LOAD]
    sub x5, x3, x5
    cmp x5, x6
    b.hs .Lstop
    cmp w4, KIND_LOAD
    b.eq .Lenter
    ldp x4, x5, [x3]
    stp x4, x5, [x0, OVERWRITTEN]
    ldp x4, x5, [x3, 16]
    stp x4, x5, [x0, OVERWRITTEN + 16]
    b .Lenter

.Lstop:
    ldr x0, [x30, VECTORS_OUT]
    bl .Lsave_vectors
    b .Lanswer

.Lquit:
    mov x8, SYS_EXIT
    svc 0

// The area at x0 has FPCR and FPSR, then from byte 16 the predicates, and from byte 1024 the vectors.
.macro vectors move
    add x1, x0, 16
.irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    \move p\n, [x1]
    add x1, x1, 32
.endr
    add x1, x0, 1024
.irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31
    \move z\n, [x1]
    add x1, x1, 256
.endr
.endm

cmmfuzz_save_vectors:
.Lsave_vectors:
    mrs x1, fpcr
    mrs x2, fpsr
    stp x1, x2, [x0]
    vectors str
    ret

cmmfuzz_load_vectors:
.Lload_vectors:
    ldp x1, x2, [x0]
    msr fpcr, x1
    msr fpsr, x2
    vectors ldr
    ret

cmmfuzz_thread_pointer:
    mrs x0, tpidr_el0
    ret
    .size cmmfuzz_monitor, . - cmmfuzz_monitor
