(* The PLC's half of Loopwright's watchdog handshake, in IEC 61131-3 Structured Text.
   No real PLC has run it, and no PLC's compiler has seen it. It is not a safety function.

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
   a mailbox. Call LoopwrightFence first, and let nothing else read or write them:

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
   order of the site file's [tags]. Scale counts after the fence.

   Convert a tag that has another type than its input, as in INT_TO_REAL(RefluxTag) or
   UINT_TO_DINT(BeatTag). Each type, function and block below is declared before its first use. *)

(* For more than 64 outputs, raise this bound and Capacity in LoopwrightFence together. *)
TYPE
    LoopwrightValues : ARRAY[1..64] OF REAL;
END_TYPE

(* The IEEE 754 bit pattern of a REAL: 1.0 gives 16#3F800000. REAL_TO_DWORD is no use here, because
   many PLCs convert the number. Halving and doubling are exact, so nothing is rounded. Minus zero
   gives 0, as no comparison tells it from zero; the service does not write it. *)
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

(* Adds one value to a seal. No step exceeds a DINT. LoopwrightSeal(0, 1.0) is 262854. *)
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

FUNCTION_BLOCK LoopwrightWatchdog
VAR_INPUT
    Heartbeat : DINT;  (* moved by each scan that the service completes *)
    Ready : BOOL;      (* the service is able to control *)
    Aligned : BOOL;    (* every offered output is near the one in force *)
    Timeout : TIME;    (* three of the service's periods, or more *)
    NewEpoch : BOOL;   (* from LoopwrightFence, if there is one *)
END_VAR
VAR_IN_OUT
    Permit : BOOL;     (* set by the operator once; cleared here when the heartbeat stops *)
END_VAR
VAR_OUTPUT
    Active : BOOL;     (* use the service's outputs *)
    Echo : DINT;       (* shows the service that this program runs *)
END_VAR
VAR
    Started : BOOL;
    Beat : BOOL;
    InCharge : BOOL;   (* has been active under this permit *)
    Silence : TON;
END_VAR

(* Another owner must be aligned, like any newcomer. *)
IF NewEpoch THEN
    Active := FALSE;
END_IF;

(* A count that was left in memory before this program started is not a beat. *)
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

FUNCTION_BLOCK LoopwrightOutput
VAR_INPUT
    Active : BOOL;
    LocalValue : REAL;   (* from the operator, or from the PLC's own loop *)
    Low : REAL;
    High : REAL;
    HasReadback : BOOL;  (* the loop names a readback tag, which shows InForce *)
END_VAR
VAR_IN_OUT
    Offered : REAL;      (* the mv's tag *)
    InForce : REAL;      (* what drives the valve *)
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

(* Latches a frame only if it is whole, and not from an owner that has been replaced. The inputs are
   passed by value, so what is latched is the very copy that was checked. *)
FUNCTION_BLOCK LoopwrightFence
VAR_INPUT
    Epoch : DINT;
    Seal : DINT;
    PostedHeartbeat : DINT;
    PostedReady : BOOL;
    Posted : LoopwrightValues;
    Count : DINT;      (* how many of Posted are in use; if it cannot hold them, no frame is accepted *)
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
    HighestEpoch : DINT;  (* must outlast a restart, or an old owner could come back *)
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
