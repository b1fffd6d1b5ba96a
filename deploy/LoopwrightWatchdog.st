(* The PLC's half of Loopwright's watchdog handshake, in IEC 61131-3 Structured Text.
   No real PLC has run it. It is not a safety function.

   In every cycle, call one LoopwrightOutput for each mv, and then one LoopwrightWatchdog:

       Reflux(Active := Guard.Active, LocalValue := RefluxLocal, Low := 0.0, High := 4.0,
              Offered := RefluxTag, InForce := RefluxValve);
       Guard(Heartbeat := BeatTag, Ready := ReadyTag, Aligned := Reflux.Aligned,
             Timeout := T#10S, Permit := PermitTag);
       ActiveTag := Guard.Active;
       EchoTag := Guard.Echo;

   With several mvs, Aligned is the AND of theirs. Local control must track InForce while Active,
   so that it takes over without a bump. *)

FUNCTION_BLOCK LoopwrightWatchdog
VAR_INPUT
    Heartbeat : DINT;  (* moved by each scan that the service completes *)
    Ready : BOOL;      (* the service is able to control *)
    Aligned : BOOL;    (* every offered output is near the one in force *)
    Timeout : TIME;    (* three of the service's periods, or more *)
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

(* A count that was left in memory before this program started is not a beat. *)
Beat := Started AND (Heartbeat <> Echo);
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
