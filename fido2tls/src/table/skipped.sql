-- Runs before advance.sql, and gives a row if counter $3 is good although it has not advanced.
--
-- A login that jumps over counters leaves their range here, with the moment. A counter in such a
-- range is new, and is greater than all that were accepted before that moment. So it is good, once,
-- for a challenge that was issued earlier: at $4. Ranges are kept for $5 microseconds.
--
-- A key that was registered with a counter has the range from 0 to 0, at moment 0. It may turn out
-- to be a key without a counter, until its first advance clears that range with the other old ones.

-- Locks the key's row, so that the next statement sees all that its earlier logins did.
UPDATE fido2tls.pg_role_pubkeys SET counter = counter
WHERE roleid = (SELECT oid FROM pg_roles WHERE rolname = $1) AND public_key = $2;

WITH entry AS (
    SELECT roleid AS role, counter, (extract(epoch FROM clock_timestamp()) * 1e6)::bigint AS now
    FROM fido2tls.pg_role_pubkeys
    WHERE roleid = (SELECT oid FROM pg_roles WHERE rolname = $1) AND public_key = $2
), old AS (
    DELETE FROM fido2tls.skipped_counters USING entry
    WHERE roleid = role AND public_key = $2 AND $3 > counter AND moment < now - $5
), taken AS (
    DELETE FROM fido2tls.skipped_counters USING entry
    WHERE roleid = role AND public_key = $2 AND $3 < counter AND $3 BETWEEN low AND high AND moment > $4
    RETURNING low, high, moment
), ranges AS (
    SELECT low, $3 - 1 AS high, moment FROM taken
    UNION ALL SELECT $3 + 1, high, moment FROM taken
    UNION ALL SELECT counter + 1, $3 - 1, now FROM entry
), kept AS (
    INSERT INTO fido2tls.skipped_counters
    SELECT role, $2, low, high, moment FROM entry, ranges WHERE low <= high
)
SELECT true FROM taken
UNION
SELECT true FROM fido2tls.skipped_counters, entry
WHERE roleid = role AND public_key = $2 AND $3 = 0 AND moment = 0;
