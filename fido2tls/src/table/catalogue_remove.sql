-- Takes key $2 from role $1 in a patched server's catalogue, under each name that it has there.
DO $$
DECLARE
    entry record;
BEGIN
    FOR entry IN
        SELECT roleid, key_name FROM pg_catalog.pg_role_pubkeys WHERE roleid = $1::oid AND public_key = $2
    LOOP
        EXECUTE format('ALTER ROLE %s DROP CREDENTIAL %I', entry.roleid::regrole, entry.key_name);
    END LOOP;
END
$$;
