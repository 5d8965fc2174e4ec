/* The server on QEMU's boards, with no operating system.

   A UART is slow in QEMU, so frames pass through RAM that the simulation shares. One byte on the
   UART says that a frame is there, and the processor sleeps until it comes. Interrupts only wake
   it, and are never taken. The linker script in programs.py places the symbols. */

#include <stddef.h>

#include "gnc_link.h"

#define WORD(address) (*(volatile uint32_t *)(address))
#define BYTE(address) (*(volatile uint8_t *)(address))

extern volatile uint8_t request_box[], reply_box[];
extern const char code_start[], code_end[];

#if defined(__sparc__) /* leon3_generic, with GRLIB's UART, interrupt controller and timer */

#define UART WORD(0x80000100)
#define HAS_BYTE (WORD(0x80000104) & 1)
#define SLEEP "wr %g0, %asr19"

/* The trap table, with the handlers that spill and refill one of the eight register windows. */
__asm__(".section .start, \"ax\"\n"
        "table: ba reset; nop; nop; nop\n"
        ".rept 4\n ba fault; nop; nop; nop\n .endr\n"
        "ba spill; nop; nop; nop\n"
        "ba refill; nop; nop; nop\n"
        ".rept 249\n ba fault; nop; nop; nop\n .endr\n"
        "reset: set table, %g1; wr %g1, %tbr; wr %g0, 2, %wim\n"
        "  set 0x1fa0, %g1; wr %g1, %psr; nop; nop; nop\n" /* FPU and traps on, interrupts masked */
        "  set stack_top - 96, %sp; call serve; nop\n"
        "fault: set 0x80000100, %g1; mov 84, %g2; st %g2, [%g1]\n"
        "1: ba 1b; nop\n"
        "spill: mov %g1, %l7; rd %wim, %l3; srl %l3, 1, %g1; sll %l3, 7, %l4; or %l4, %g1, %g1\n"
        "  save; wr %g1, %wim; nop; nop; nop\n"
        "  std %l0, [%sp]; std %l2, [%sp + 8]; std %l4, [%sp + 16]; std %l6, [%sp + 24]\n"
        "  std %i0, [%sp + 32]; std %i2, [%sp + 40]; std %i4, [%sp + 48]; std %i6, [%sp + 56]\n"
        "  restore; mov %l7, %g1; jmp %l1; rett %l2\n"
        "refill: rd %wim, %l3; sll %l3, 1, %l4; srl %l3, 7, %l5; wr %l4, %l5, %wim; nop; nop; nop\n"
        "  restore; restore\n"
        "  ldd [%sp], %l0; ldd [%sp + 8], %l2; ldd [%sp + 16], %l4; ldd [%sp + 24], %l6\n"
        "  ldd [%sp + 32], %i0; ldd [%sp + 40], %i2; ldd [%sp + 48], %i4; ldd [%sp + 56], %i6\n"
        "  save; save; jmp %l1; rett %l2\n"
        ".text\n");

static void set_up(void) {
    WORD(0x80000108) = 7; /* Receive, send, and interrupt on receiving */
    WORD(0x80000304) = 0; /* No prescaling */
    WORD(0x80000314) = 0xFFFFFFFF;
    WORD(0x80000318) = 7; /* Load, count and wrap */
}

static void clear_interrupt(void) {
    WORD(0x8000020C) = 0xC; /* The UART has line 2 or 3, by QEMU's version. */
    WORD(0x80000240) = 0xC;
}

uint32_t gnc_link_counter(void) { return ~WORD(0x80000310); }

#elif defined(__arm__) /* mps2-an500, with the CMSDK's UART and timer */

#define UART WORD(0x40004000)
#define HAS_BYTE (WORD(0x40004004) & 2)
#define SLEEP "wfi"

__asm__(".section .start, \"ax\"\n"
        ".word stack_top, reset\n .rept 14\n .word fault\n .endr\n"
        ".thumb_func\n reset: cpsid i\n"
        "  ldr r0, =0xE000ED88; ldr r1, =0xF00000; str r1, [r0]; dsb; isb\n" /* FPU on */
        "  bl serve\n"
        ".thumb_func\n fault: ldr r0, =0x40004000; movs r1, #84; str r1, [r0]\n"
        "1: b 1b\n .ltorg\n .text\n");

static void set_up(void) {
    WORD(0x40004010) = 16; /* The least divider of the baud rate */
    WORD(0x40004008) = 11; /* Send, receive, and interrupt on receiving */
    (void)UART;            /* QEMU looks for input only after a read. */
    WORD(0xE000E100) = 1;
    WORD(0x40000008) = 0xFFFFFFFF;
    WORD(0x40000000) = 1;
}

static void clear_interrupt(void) {
    WORD(0x4000400C) = 2;
    WORD(0xE000E280) = 1;
}

uint32_t gnc_link_counter(void) { return ~WORD(0x40000004); }

#else /* RISC-V's virt, with a 16550 UART on line 10 of the PLIC */

#define UART BYTE(0x10000000)
#define HAS_BYTE (BYTE(0x10000005) & 1)
#define SLEEP "wfi"

__asm__(".section .start, \"ax\"\n"
        "la t0, fault; csrw mtvec, t0\n"
        "li t0, 0x2000; csrs mstatus, t0\n" /* FPU on */
        "li t0, 0x800; csrs mie, t0\n"
        "la sp, stack_top; call serve\n"
        ".balign 4\n fault: li t0, 0x10000000; li t1, 84; sb t1, 0(t0)\n"
        "1: j 1b\n .text\n");

static void set_up(void) {
    WORD(0x0C000028) = 1;
    WORD(0x0C002000) = 1 << 10;
    BYTE(0x10000001) = 1; /* Interrupt on receiving */
}

static void clear_interrupt(void) { WORD(0x0C200004) = WORD(0x0C200004); }

uint32_t gnc_link_counter(void) {
    uint64_t retired;
    __asm__ volatile("csrr %0, minstret" : "=r"(retired));
    return (uint32_t)retired;
}

#endif

static uint32_t taken;

int gnc_link_read(uint8_t *bytes, uint32_t count) {
    if (!taken) {
        for (clear_interrupt(); !HAS_BYTE; clear_interrupt()) __asm__ volatile(SLEEP);
        (void)UART;
    }
    const volatile uint8_t *from = &request_box[taken];
    for (uint32_t k = 0; k < count; k++) bytes[k] = from[k];
    taken += count;
    return 0;
}

/* It rings with an R. A trap rings with a T, which is 84. */
void gnc_link_write(const uint8_t *bytes, uint32_t count) {
    for (uint32_t k = 0; k < count; k++) reply_box[k] = bytes[k];
    taken = 0;
    UART = 'R';
}

/* Say that the board is ready, with the size of its code. */
void serve(void) {
    const uint32_t size = (uint32_t)(code_end - code_start);
    const uint8_t bytes[4] = {size, size >> 8, size >> 16, size >> 24};
    set_up();
    gnc_link_write(bytes, 4);
    gnc_link_serve();
}

/* A compiler may call these even in freestanding code. */
void *memset(void *to, int byte, size_t count) {
    while (count--) ((char *)to)[count] = (char)byte;
    return to;
}

void *memcpy(void *to, const void *from, size_t count) {
    while (count--) ((char *)to)[count] = ((const char *)from)[count];
    return to;
}

#ifdef __arm__
void __aeabi_memclr4(void *to, size_t count) { memset(to, 0, count); }
void __aeabi_memclr8(void *to, size_t count) { memset(to, 0, count); }
#endif
