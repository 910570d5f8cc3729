-- Gives role $1 the key $3 in a patched server's catalogue, under its name in the key table. $4 is
-- the key's OpenSSH line. The patch itself would take the same key again under another name.
DO $$
DECLARE
    entry record;
BEGIN
    FOR entry IN
        SELECT roleid, key_name FROM fido2tls.pg_role_pubkeys
        WHERE roleid = $1::oid AND public_key = $3
            AND NOT EXISTS (SELECT FROM pg_catalog.pg_role_pubkeys WHERE roleid = $1::oid AND public_key = $3)
    LOOP
        EXECUTE format('ALTER ROLE %s ADD CREDENTIAL %I %L', entry.roleid, entry.key_name, $4);
    END LOOP;
END
$$;
