-- Makes the key table if it is absent, and makes sure that no ordinary role owns it.
DO $$
DECLARE
    stranger text;
BEGIN
    IF current_setting('db_user_namespace', true) = 'on' THEN
        RAISE 'db_user_namespace is on, so PostgreSQL would log in another role than the one checked';
    END IF;

    -- Several servers may start at once. The number is the enterprise in the extension's OID.
    PERFORM pg_advisory_xact_lock(58324);

    IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'fido2tls') THEN
        CREATE SCHEMA fido2tls;
    END IF;

    IF NOT EXISTS (
        SELECT FROM pg_tables WHERE schemaname = 'fido2tls' AND tablename = 'pg_role_pubkeys'
    ) THEN
        -- regrole is an oid that dumps as a name, so a key keeps its role across a restore.
        CREATE TABLE fido2tls.pg_role_pubkeys (
            roleid     regrole NOT NULL,
            key_name   name    NOT NULL,
            public_key bytea   NOT NULL CHECK (length(public_key) = 65),
            counter    bigint  NOT NULL DEFAULT 0 CHECK (counter BETWEEN 0 AND 4294967295),
            PRIMARY KEY (roleid, public_key),
            UNIQUE (roleid, key_name)
        );
        -- Undo what ALTER DEFAULT PRIVILEGES has just granted.
        FOR stranger IN
            SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
            FROM pg_class, aclexplode(relacl)
            WHERE oid = 'fido2tls.pg_role_pubkeys'::regclass AND grantee <> relowner
        LOOP
            EXECUTE format('REVOKE ALL ON fido2tls.pg_role_pubkeys FROM %s', stranger);
        END LOOP;
    END IF;

    SELECT rolname INTO stranger
    FROM pg_roles, pg_namespace JOIN pg_class ON relnamespace = pg_namespace.oid
    WHERE nspname = 'fido2tls' AND relname = 'pg_role_pubkeys' AND pg_roles.oid IN (nspowner, relowner)
        AND NOT (rolsuper OR rolcreaterole OR rolname = current_user);
    IF FOUND THEN
        RAISE 'the ordinary role "%" owns the schema fido2tls or its table, and could add keys', stranger;
    END IF;
END
$$
