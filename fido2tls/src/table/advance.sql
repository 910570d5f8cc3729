-- Stores counter $3 for role $1's key $2, if it has advanced. The UPDATE decides: of two logins at
-- once, the second waits for the row and tests its condition again.
WITH role AS (
    SELECT oid FROM pg_roles WHERE rolname = $1
), advanced AS (
    UPDATE fido2tls.pg_role_pubkeys SET counter = $3
    WHERE roleid = (SELECT oid FROM role) AND public_key = $2
        AND (counter < $3 OR (counter = 0 AND $3 = 0))
    RETURNING 1
)
SELECT counter, EXISTS (SELECT FROM advanced)
FROM role LEFT JOIN fido2tls.pg_role_pubkeys ON roleid = role.oid AND public_key = $2;
