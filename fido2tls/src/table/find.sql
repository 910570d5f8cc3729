-- Gives what advance.sql gives, without judging or storing counter $3.
SELECT counter, $3::bigint IS NOT NULL
FROM pg_roles LEFT JOIN fido2tls.pg_role_pubkeys ON roleid = oid AND public_key = $2
WHERE rolname = convert_from($1, getdatabaseencoding())::name
