(* The PLC's half of Loopwright's watchdog handshake, in IEC 61131-3 Structured Text.
   It has not been compiled or run on a real PLC. It is not a safety function.

   In every cycle, call one LoopwrightOutput for each mv, and then one LoopwrightWatchdog:

       Reflux(Active := Guard.Active, LocalValue := RefluxLocal, Low := 0.0, High := 4.0,
              Offered := RefluxTag, InForce := RefluxValve);
       Guard(Heartbeat := BeatTag, Ready := ReadyTag, Aligned := Reflux.Aligned,
             Timeout := T#10S, Permit := PermitTag);
       ActiveTag := Guard.Active;
       EchoTag := Guard.Echo;

   With several mvs, Aligned is the AND of theirs. Local control must track InForce while Active,
   so that it takes over without a bump.

   If the handshake names epoch, seal and accepted_epoch, the tags that the service writes are only
   an input buffer, which may hold a former owner's values. Call LoopwrightFence first to check them,
   and let nothing else read or write them:

       Posted[1] := RefluxTag;
       Posted[2] := DINT_TO_REAL(BOOL_TO_DINT(ControllingTag));
       Fence(Epoch := EpochTag, Seal := SealTag, PostedHeartbeat := BeatTag, PostedReady := ReadyTag,
             Posted := Posted, Count := 2);
       RefluxOffered := Fence.Outputs[1];
       Reflux(Active := Guard.Active AND NOT Fence.NewEpoch, LocalValue := RefluxLocal, Low := 0.0,
              High := 4.0, HasReadback := TRUE, Offered := RefluxOffered, InForce := RefluxValve);
       Guard(Heartbeat := Fence.Heartbeat, Ready := Fence.Ready, NewEpoch := Fence.NewEpoch,
             Aligned := Reflux.Aligned, Timeout := T#10S, Permit := PermitTag);
       ActiveTag := Guard.Active;
       EchoTag := Guard.Echo;
       AcceptedEpochTag := Fence.AcceptedEpoch;

   Declare Posted as LoopwrightValues. It holds the device's mvs and controlling tags, unscaled, in the
   order of the site file's [tags]. Scale raw counts after LoopwrightFence, not before.

   Convert a tag whose type differs from that of the block's input, as in INT_TO_REAL(RefluxTag) or
   UINT_TO_DINT(BeatTag). Each type, function and block below is declared before its first use. *)

(* For more than 64 outputs, raise this bound and Capacity in LoopwrightFence together. *)
TYPE
    LoopwrightValues : ARRAY[1..64] OF REAL;
END_TYPE

(* The IEEE 754 bit pattern of a REAL: 1.0 gives 16#3F800000. REAL_TO_DWORD is no use here, because
   many PLCs convert the number. Halving and doubling are exact, so nothing is rounded. Minus zero
   gives 0, because no comparison tells it from zero; the service never writes it. *)
FUNCTION LoopwrightBits : DWORD
VAR_INPUT
    Value : REAL;
END_VAR
VAR
    Scaled : REAL;
    Exponent : DINT;  (* biased by 127 *)
    Fraction : DINT;  (* in units of 2 to the power of -23 *)
    Bits : DWORD;
END_VAR

Scaled := ABS(Value);
Exponent := 127;
WHILE (Scaled >= 2.0) AND (Exponent < 255) DO
    Scaled := Scaled * 0.5;
    Exponent := Exponent + 1;
END_WHILE;
WHILE (Scaled > 0.0) AND (Scaled < 1.0) AND (Exponent > 1) DO
    Scaled := Scaled * 2.0;
    Exponent := Exponent - 1;
END_WHILE;

IF Exponent = 255 THEN  (* infinity *)
    Fraction := 0;
ELSIF Scaled >= 1.0 THEN
    Fraction := REAL_TO_DINT((Scaled - 1.0) * 8388608.0);
ELSIF Scaled >= 0.0 THEN  (* zero, or a subnormal number *)
    Exponent := 0;
    Fraction := REAL_TO_DINT(Scaled * 8388608.0);
ELSE  (* not a number *)
    Exponent := 255;
    Fraction := 4194304;
END_IF;

Bits := DINT_TO_DWORD((Exponent * 8388608) + Fraction);
IF Value < 0.0 THEN
    Bits := Bits OR DWORD#16#80000000;
END_IF;
LoopwrightBits := Bits;
END_FUNCTION

(* Adds one value to the seal, a checksum over the epoch and the written values. No step overflows
   a DINT. To test it on your PLC: LoopwrightSeal(0, 1.0) must be 262854. *)
FUNCTION LoopwrightSeal : DINT
VAR_INPUT
    Sum : DINT;
    Value : REAL;
END_VAR
VAR
    Bits : DWORD;
    Total : DINT;
    Place : DINT;
END_VAR

Bits := LoopwrightBits(Value);
Total := Sum;
FOR Place := 1 TO 4 DO
    Bits := ROL(Bits, 8);  (* the highest byte first *)
    Total := ((Total * 257) + DWORD_TO_DINT(Bits AND DWORD#16#FF) + 1) MOD 8355967;
END_FOR;
LoopwrightSeal := Total;
END_FUNCTION

(* Decides whether the PLC uses the service's outputs. If the heartbeat stops for Timeout, it clears
   Permit, and the PLC falls back to local control. *)
FUNCTION_BLOCK LoopwrightWatchdog
VAR_INPUT
    Heartbeat : DINT;  (* advances with each scan that the service completes *)
    Ready : BOOL;      (* the service is able to control *)
    Aligned : BOOL;    (* every offered output is near the one in force *)
    Timeout : TIME;    (* at least three of the service's scan periods *)
    NewEpoch : BOOL;   (* from LoopwrightFence, if there is one *)
END_VAR
VAR_IN_OUT
    Permit : BOOL;     (* set by the operator once; cleared here when the heartbeat stops *)
END_VAR
VAR_OUTPUT
    Active : BOOL;     (* use the service's outputs *)
    Echo : DINT;       (* the heartbeat, returned to show that this program is running *)
END_VAR
VAR
    Started : BOOL;
    Beat : BOOL;
    InCharge : BOOL;   (* has been active since the permit was given *)
    Silence : TON;
END_VAR

(* A new owner must align its outputs before it becomes active, as at a first start. *)
IF NewEpoch THEN
    Active := FALSE;
END_IF;

(* A count that was left in memory before this program started is not a heartbeat. *)
Beat := Started AND ((Heartbeat <> Echo) OR NewEpoch);
Started := TRUE;
Echo := Heartbeat;

Silence(IN := NOT Beat, PT := Timeout);
IF InCharge AND Silence.Q THEN
    Permit := FALSE;
END_IF;

Active := Permit AND Ready AND (Active OR (Beat AND Aligned));
InCharge := Permit AND (InCharge OR Active);
END_FUNCTION_BLOCK

(* Selects the service's value or the local value for one mv, and keeps it within Low and High. *)
FUNCTION_BLOCK LoopwrightOutput
VAR_INPUT
    Active : BOOL;
    LocalValue : REAL;   (* from the operator, or from the PLC's own loop *)
    Low : REAL;
    High : REAL;
    HasReadback : BOOL;  (* the loop names a readback tag, which shows InForce *)
END_VAR
VAR_IN_OUT
    Offered : REAL;      (* the mv's tag, which the service writes *)
    InForce : REAL;      (* the value that drives the valve *)
END_VAR
VAR_OUTPUT
    Aligned : BOOL;
END_VAR

Aligned := ABS(Offered - InForce) <= 0.02 * (High - Low);

IF NOT Active THEN
    InForce := LIMIT(Low, LocalValue, High);
ELSIF ABS(Offered) < 1.0E30 THEN  (* false for a value that is not a number *)
    InForce := LIMIT(Low, Offered, High);
END_IF;

IF NOT HasReadback THEN
    Offered := InForce;
END_IF;
END_FUNCTION_BLOCK

(* Latches a frame (the values that one scan writes) only if its seal matches and its epoch is not that
   of a former owner. The inputs are passed by value, so the copy that was checked is the one latched. *)
FUNCTION_BLOCK LoopwrightFence
VAR_INPUT
    Epoch : DINT;
    Seal : DINT;
    PostedHeartbeat : DINT;
    PostedReady : BOOL;
    Posted : LoopwrightValues;
    Count : DINT;      (* the entries of Posted in use; above Capacity, no frame is accepted *)
END_VAR
VAR_OUTPUT
    AcceptedEpoch : DINT;
    NewEpoch : BOOL;   (* true for one cycle *)
    Heartbeat : DINT;
    Ready : BOOL;
    Outputs : LoopwrightValues;
END_VAR
VAR CONSTANT
    Capacity : DINT := 64;
END_VAR
VAR RETAIN
    HighestEpoch : DINT;  (* must survive a restart, or a former owner would be accepted again *)
END_VAR
VAR
    Sum : DINT;
    Place : DINT;
    Fits : BOOL;
    Accepted : BOOL;
END_VAR

Fits := (Count >= 0) AND (Count <= Capacity);
Sum := LoopwrightSeal(0, DINT_TO_REAL(Epoch));
Sum := LoopwrightSeal(Sum, DINT_TO_REAL(PostedHeartbeat));
Sum := LoopwrightSeal(Sum, DINT_TO_REAL(BOOL_TO_DINT(PostedReady)));
IF PostedReady AND Fits THEN
    FOR Place := 1 TO Count DO
        Sum := LoopwrightSeal(Sum, Posted[Place]);
    END_FOR;
END_IF;

Accepted := Fits AND (Sum = Seal) AND (Epoch > 0) AND (Epoch >= HighestEpoch);
NewEpoch := Accepted AND (Epoch > HighestEpoch);
IF Accepted THEN
    HighestEpoch := Epoch;
    Heartbeat := PostedHeartbeat;
    Ready := PostedReady;
    IF PostedReady THEN
        FOR Place := 1 TO Count DO
            Outputs[Place] := Posted[Place];
        END_FOR;
    END_IF;
END_IF;
AcceptedEpoch := HighestEpoch;
END_FUNCTION_BLOCK
