-- Gives what advance.sql gives, without judging or storing a counter.
SELECT counter, true
FROM pg_roles LEFT JOIN fido2tls.pg_role_pubkeys ON roleid = oid AND public_key = $2
WHERE rolname = $1;
