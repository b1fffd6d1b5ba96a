-- A state file of version 1. Every later release must open it; never edit it.
CREATE TABLE loops (name TEXT PRIMARY KEY, mv TEXT NOT NULL, setpoint REAL, auto INTEGER NOT NULL,
                    tripped INTEGER NOT NULL);
CREATE TABLE unit (key TEXT PRIMARY KEY, value);
CREATE TABLE audit (id INTEGER PRIMARY KEY, time REAL NOT NULL, who TEXT NOT NULL, subject TEXT NOT NULL,
                    what TEXT NOT NULL, old, new);
INSERT INTO loops VALUES ('top', 'reflux', 96.5, 1, 0), ('bottom', 'steam', NULL, 0, 0);
INSERT INTO unit VALUES ('alive_at', 1.8e9), ('retune', 'new'), ('retune_instead_of', 'old');
INSERT INTO audit VALUES (1, 1.8e9, 'api at 127.0.0.1', 'top', 'setpoint', 96.0, 96.5);
PRAGMA user_version = 1;
