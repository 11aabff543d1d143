-- One row for each object of the extension, and for each column and setting:
-- what a user's SQL can depend on, and the comment that documents it.
WITH members AS (
    SELECT classid, objid, obj_description(objid, classid::regclass::name) AS comment
    FROM pg_depend
    WHERE refclassid = 'pg_extension'::regclass AND deptype = 'e'
      AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'pg_approx')
      -- Array types and the row types of tables are members from PostgreSQL 17 on.
      AND (classid, objid) NOT IN (SELECT classid, objid FROM pg_depend WHERE deptype = 'i')
),
relations AS (
    SELECT class.oid, comment
    FROM members
    JOIN pg_class AS class ON (classid, objid) IN (('pg_class'::regclass, class.oid),
                                                   ('pg_type'::regclass, class.reltype))
)
SELECT concat_ws(' ',
           CASE prokind WHEN 'a' THEN 'aggregate' WHEN 'p' THEN 'procedure' ELSE 'function' END,
           format('%s.%s(%s)', pronamespace::regnamespace, proname, pg_get_function_arguments(oid)),
           '-> ' || pg_get_function_result(oid),
           CASE WHEN proisstrict THEN 'strict' END,
           CASE WHEN prosecdef THEN 'security definer' END,
           CASE WHEN proparallel = 's' THEN 'parallel safe' END,
           CASE WHEN NOT has_function_privilege('public', oid, 'EXECUTE') THEN 'restricted' END
       ) COLLATE "C" AS object,
       comment
FROM members JOIN pg_proc ON (classid, objid) = ('pg_proc'::regclass, oid)
UNION ALL
SELECT pg_describe_object(classid, objid, 0), comment
FROM members
WHERE classid <> 'pg_proc'::regclass
UNION ALL
SELECT format('column %s.%s %s', attrelid::regclass, attname, format_type(atttypid, atttypmod)), comment
FROM relations JOIN pg_attribute ON attrelid = oid AND attnum > 0 AND NOT attisdropped
UNION ALL
SELECT concat_ws(' ', 'setting', name, vartype, context, 'default', boot_val, enumvals), short_desc
FROM pg_settings
WHERE name LIKE 'approx.%'
ORDER BY 1
