-- The names of role $1 and of every role that it is a member of. As in pg_hba.conf, and unlike in
-- pg_has_role, a superuser is not a member of everything.
WITH RECURSIVE groups AS (
    SELECT oid FROM pg_roles WHERE rolname = $1
    UNION SELECT roleid FROM pg_auth_members JOIN groups ON member = groups.oid
)
SELECT encode(convert_to(rolname, getdatabaseencoding()), 'hex') FROM pg_roles JOIN groups USING (oid);
