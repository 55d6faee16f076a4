//go:build !purego

#include "textflag.h"

// mapBytes of kernel.go. Every output stays in four registers while the loop
// walks the inputs. A macro holds the loop, and is expanded for each count of
// outputs.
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
