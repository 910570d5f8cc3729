-- Makes the tables that are absent, and makes sure that no ordinary role owns one. Gives `Extras`.
DO $$
DECLARE
    made regclass[] := '{}';
    place regclass;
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
        made := made || 'fido2tls.pg_role_pubkeys'::regclass;
    END IF;

    IF NOT EXISTS (
        SELECT FROM pg_tables WHERE schemaname = 'fido2tls' AND tablename = 'skipped_counters'
    ) THEN
        BEGIN
            -- See skipped.sql. To lose these rows only makes the rule stricter.
            CREATE UNLOGGED TABLE fido2tls.skipped_counters (
                roleid     regrole NOT NULL,
                public_key bytea   NOT NULL,
                low        bigint  NOT NULL,
                high       bigint  NOT NULL,
                moment     bigint  NOT NULL
            );
            CREATE INDEX ON fido2tls.skipped_counters (roleid, public_key, moment);
            EXECUTE format(
                'ALTER TABLE fido2tls.skipped_counters OWNER TO %s',
                (SELECT relowner::regrole FROM pg_class WHERE oid = 'fido2tls.pg_role_pubkeys'::regclass)
            );
            made := made || 'fido2tls.skipped_counters'::regclass;
        EXCEPTION WHEN insufficient_privilege OR read_only_sql_transaction THEN
            -- An account that may only use the key table does without.
        END;
    END IF;

    -- Undo what ALTER DEFAULT PRIVILEGES has just granted.
    FOR place, stranger IN
        SELECT DISTINCT oid, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(relacl)
        WHERE oid = ANY (made) AND grantee <> relowner
    LOOP
        EXECUTE format('REVOKE ALL ON %s FROM %s', place, stranger);
    END LOOP;

    SELECT rolname INTO stranger
    FROM pg_roles, pg_namespace JOIN pg_class ON relnamespace = pg_namespace.oid
    WHERE nspname = 'fido2tls' AND relname IN ('pg_role_pubkeys', 'skipped_counters')
        AND pg_roles.oid IN (nspowner, relowner)
        AND NOT (rolsuper OR rolcreaterole OR rolname = current_user);
    IF FOUND THEN
        RAISE 'the ordinary role "%" owns the schema fido2tls or its table, and could add keys', stranger;
    END IF;
END
$$;

SELECT bool_and(has_table_privilege(to_regclass('fido2tls.skipped_counters'), privilege)),
    to_regclass('pg_catalog.pg_role_pubkeys') IS NOT NULL
FROM unnest(ARRAY['SELECT', 'INSERT', 'DELETE']) AS privilege;
