//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// The routines of kernel.go. The two that combine rows keep every output in four
// registers while they walk the inputs. A macro holds the loop, and is expanded
// for each count of outputs.
//
//	R0 tables      R2 in          R4 out    R5 column
//	R1 rows        R3 end of in   R6 last column + 1
//	R7 next input  R8 next table  R9 row

// ROW turns the row number in R9 into the address of that row's column.
#define ROW \
	ADD  R9<<1, R9, R9;   \
	MOVD (R1)(R9<<3), R9; \
	ADD  R5, R9, R9

// OUTn applies F to each of n outputs and its registers.
#define OUT1(F) F(0, V0.B16, V1.B16, V2.B16, V3.B16)
#define OUT2(F) OUT1(F); F(1, V4.B16, V5.B16, V6.B16, V7.B16)
#define OUT3(F) OUT2(F); F(2, V8.B16, V9.B16, V10.B16, V11.B16)
#define OUT4(F) OUT3(F); F(3, V12.B16, V13.B16, V14.B16, V15.B16)

#define ZERO(j, a, b, c, d) VEOR a, a, a; VEOR b, b, b; VEOR c, c, c; VEOR d, d, d

// SPLIT leaves the low nibbles in low. V31 is 0x0f.
#define SPLIT(low, high) VUSHR $4, low, high; VAND V31.B16, low, low

#define LOOK_UP(low, high, sum) \
	VTBL low, [V24.B16], V26.B16;  \
	VTBL high, [V25.B16], V27.B16; \
	VEOR V26.B16, sum, sum;        \
	VEOR V27.B16, sum, sum

#define ACCUMULATE(j, a, b, c, d) \
	VLD1.P 32(R8), [V24.B16, V25.B16]; \
	LOOK_UP(V16.B16, V20.B16, a);      \
	LOOK_UP(V17.B16, V21.B16, b);      \
	LOOK_UP(V18.B16, V22.B16, c);      \
	LOOK_UP(V19.B16, V23.B16, d)

#define STORE(j, a, b, c, d) \
	MOVD (8*j)(R4), R9; \
	ROW;                \
	VST1 [a, b, c, d], (R9)

#define LOOP(EACH, column, input) \
column:                                                \
	MOVD   R2, R7;                                     \
	MOVD   R0, R8;                                     \
	EACH(ZERO);                                        \
input:                                                 \
	MOVD.P 8(R7), R9;                                  \
	ROW;                                               \
	VLD1   (R9), [V16.B16, V17.B16, V18.B16, V19.B16]; \
	SPLIT(V16.B16, V20.B16);                           \
	SPLIT(V17.B16, V21.B16);                           \
	SPLIT(V18.B16, V22.B16);                           \
	SPLIT(V19.B16, V23.B16);                           \
	EACH(ACCUMULATE);                                  \
	CMP    R3, R7;                                     \
	BLO    input;                                      \
	EACH(STORE);                                       \
	ADD    $64, R5;                                    \
	CMP    R6, R5;                                     \
	BLO    column;                                     \
	B      done

// func mapBytesNEON(tables []byte, rows [][]byte, in, out []int, from, to int)
TEXT ·mapBytesNEON(SB), NOSPLIT, $0-112
	MOVD  tables_base+0(FP), R0
	MOVD  rows_base+24(FP), R1
	MOVD  in_base+48(FP), R2
	MOVD  in_len+56(FP), R3
	ADD   R3<<3, R2, R3
	MOVD  out_base+72(FP), R4
	MOVD  out_len+80(FP), R9
	MOVD  from+96(FP), R5
	MOVD  to+104(FP), R6
	VMOVI $15, V31.B16
	CMP   $2, R9
	BLO   column1
	BEQ   column2
	CMP   $3, R9
	BEQ   column3
	LOOP(OUT4, column4, input4)
	LOOP(OUT3, column3, input3)
	LOOP(OUT2, column2, input2)
	LOOP(OUT1, column1, input1)

done:
	RET

// Go's assembler lacks most of what odd fields need, so these take register
// numbers, destination first. H is on 16-bit lanes and B on bytes. LOW and HIGH
// take that half of their narrow operands.
#define OP(code, d, n, m) WORD $(code | (m)<<16 | (n)<<5 | (d))
#define CLEAR(d)            OP(0x6e201c00, d, d, d)
#define UMLAL_LOW(d, n, m)  OP(0x2e208000, d, n, m)
#define UMLAL_HIGH(d, n, m) OP(0x6e208000, d, n, m)
#define UMULL_LOW(d, n, m)  OP(0x2e60c000, d, n, m)
#define UMULL_HIGH(d, n, m) OP(0x6e60c000, d, n, m)
#define UADDW_LOW(d, n, m)  OP(0x2e201000, d, n, m)
#define UADDW_HIGH(d, n, m) OP(0x6e201000, d, n, m)
#define MUL_H(d, n, m)      OP(0x4e609c00, d, n, m)
#define MLS_H(d, n, m)      OP(0x6e609400, d, n, m)
#define SUB_H(d, n, m)      OP(0x6e608400, d, n, m)
#define CMHS_H(d, n, m)     OP(0x6e603c00, d, n, m)
#define UMIN_H(d, n, m)     OP(0x6e606c00, d, n, m)
#define UZP2_H(d, n, m)     OP(0x4e405800, d, n, m)
#define UZP1_B(d, n, m)     OP(0x4e001800, d, n, m)

// With a radix in V30 and its reciprocal in V31, ESTIMATE brings x below twice
// the radix, and leaves in V24 how many times it subtracted it.
#define ESTIMATE(x) \
	UMULL_LOW(24, x, 31);  \
	UMULL_HIGH(25, x, 31); \
	UZP2_H(24, 24, 25);    \
	MLS_H(x, 24, 30)

// SUMSn applies F to each of n outputs. Output j has registers 4j to 4j+3.
#define SUMS1(F) F(0)
#define SUMS2(F) SUMS1(F); F(1)
#define SUMS3(F) SUMS2(F); F(2)
#define SUMS4(F) SUMS3(F); F(3)
#define SUMS5(F) SUMS4(F); F(4)
#define SUMS6(F) SUMS5(F); F(5)

#define SUM_ZERO(j) CLEAR(4*j); CLEAR(4*j+1); CLEAR(4*j+2); CLEAR(4*j+3)
#define SUM_FOLD(j) ESTIMATE(4*j); ESTIMATE(4*j+1); ESTIMATE(4*j+2); ESTIMATE(4*j+3)

// SUM_ROW adds the 32 digits in registers row and row+1, times c.
#define SUM_ROW(j, row, c) \
	UMLAL_LOW(4*j, row, c);     \
	UMLAL_HIGH(4*j+1, row, c);  \
	UMLAL_LOW(4*j+2, row+1, c); \
	UMLAL_HIGH(4*j+3, row+1, c)

#define SUM_ADD(j) \
	VLD2R (R8), [V28.B16, V29.B16]; \
	ADD   $4, R8;                   \
	SUM_ROW(j, 24, 28);             \
	SUM_ROW(j, 26, 29)

// With p in every byte of V28, x mod p is the lesser of x and x−p, since the
// subtraction wraps.
#define SUM_STORE(j) \
	UZP1_B(24, 4*j, 4*j+1);          \
	UZP1_B(25, 4*j+2, 4*j+3);        \
	VSUB  V28.B16, V24.B16, V26.B16; \
	VSUB  V28.B16, V25.B16, V27.B16; \
	VUMIN V26.B16, V24.B16, V24.B16; \
	VUMIN V27.B16, V25.B16, V25.B16; \
	MOVD  (8*j)(R4), R9;             \
	ROW;                             \
	VST1  [V24.B16, V25.B16], (R9)

// R10 is p, R11 the batch, and R12 counts the pairs that the sums have room for.
#define SUM_LOOP(EACH, column, refill, pair, fold) \
column:                              \
	MOVD   R2, R7;                   \
	MOVD   R0, R8;                   \
	EACH(SUM_ZERO);                  \
refill:                              \
	MOVD   R11, R12;                 \
pair:                                \
	MOVD.P 8(R7), R9;                \
	ROW;                             \
	VLD1   (R9), [V24.B16, V25.B16]; \
	MOVD.P 8(R7), R9;                \
	ROW;                             \
	VLD1   (R9), [V26.B16, V27.B16]; \
	EACH(SUM_ADD);                   \
	SUBS   $1, R12;                  \
	BEQ    fold;                     \
	CMP    R3, R7;                   \
	BLO    pair;                     \
fold:                                \
	EACH(SUM_FOLD);                  \
	CMP    R3, R7;                   \
	BLO    refill;                   \
	VDUP   R10, V28.B16;             \
	EACH(SUM_STORE);                 \
	ADD    $32, R5;                  \
	CMP    R6, R5;                   \
	BLO    column;                   \
	B      done

#define CASE(n, label) CMP $n, R9; BEQ label

// func sumDigitsNEON(tables []byte, rows [][]byte, in, out []int, size int, p *divisor)
TEXT ·sumDigitsNEON(SB), NOSPLIT, $0-112
	MOVD  tables_base+0(FP), R0
	MOVD  rows_base+24(FP), R1
	MOVD  in_base+48(FP), R2
	MOVD  in_len+56(FP), R3
	ADD   R3<<3, R2, R3
	MOVD  out_base+72(FP), R4
	MOVD  ZR, R5
	MOVD  size+96(FP), R6
	MOVD  p+104(FP), R9
	MOVWU divisor_radix(R9), R10
	MOVWU divisor_batch(R9), R11
	MOVWU divisor_reciprocal(R9), R12
	VDUP  R10, V30.H8
	VDUP  R12, V31.H8
	MOVD  out_len+80(FP), R9
	CASE(1, column1)
	CASE(2, column2)
	CASE(3, column3)
	CASE(4, column4)
	CASE(5, column5)
	SUM_LOOP(SUMS6, column6, refill6, pair6, fold6)
	SUM_LOOP(SUMS5, column5, refill5, pair5, fold5)
	SUM_LOOP(SUMS4, column4, refill4, pair4, fold4)
	SUM_LOOP(SUMS3, column3, refill3, pair3, fold3)
	SUM_LOOP(SUMS2, column2, refill2, pair2, fold2)
	SUM_LOOP(SUMS1, column1, refill1, pair1, fold1)

done:
	RET

// A conversion keeps the states of the 16 lanes in byte register 16+j in
// registers 2j and 2j+1. V29 is the radix taken.
#define TAKE(j) \
	MUL_H(2*j, 2*j, 29);       \
	MUL_H(2*j+1, 2*j+1, 29);   \
	UADDW_LOW(2*j, 2*j, 16+j); \
	UADDW_HIGH(2*j+1, 2*j+1, 16+j)

// The estimated quotient is one short where the rest is still too large.
#define DIVIDE(x, rest) \
	ESTIMATE(x);           \
	CMHS_H(25, x, 30);     \
	SUB_H(rest, x, 30);    \
	UMIN_H(rest, rest, x); \
	SUB_H(x, 24, 25)

#define GIVE(j) DIVIDE(2*j, 26); DIVIDE(2*j+1, 27); UZP1_B(16+j, 26, 27)

// func convertNEON(dst, src []byte, c *conversion)
TEXT ·convertNEON(SB), NOSPLIT, $0-56
	MOVD  c+48(FP), R9
	MOVD  $const_lanes, R7
	MOVD  dst_base+0(FP), R0
	MOVD  conversion_firstOut(R9), R8
	MADD  R7, R0, R8, R0
	MOVD  src_base+24(FP), R1
	MOVD  conversion_firstIn(R9), R8
	MADD  R7, R1, R8, R1
	MOVD  conversion_direction(R9), R2
	MUL   R7, R2
	MOVD  conversion_takes(R9), R3
	MOVD  (conversion_takes+8)(R9), R4
	MOVWU (conversion_from+divisor_radix)(R9), R8
	VDUP  R8, V29.H8
	MOVWU (conversion_to+divisor_radix)(R9), R8
	VDUP  R8, V30.H8
	MOVWU (conversion_to+divisor_reciprocal)(R9), R8
	VDUP  R8, V31.H8
	SUMS2(SUM_ZERO)

step:
	MOVBU.P 1(R3), R8
	CBZ     R8, give
	VLD1    (R1), [V16.B16, V17.B16, V18.B16, V19.B16]
	ADD     R2, R1
	SUMS4(TAKE)
	B       next

give:
	SUMS4(GIVE)
	VST1 [V16.B16, V17.B16, V18.B16, V19.B16], (R0)
	ADD  R2, R0

next:
	SUBS $1, R4
	BNE  step
	RET
