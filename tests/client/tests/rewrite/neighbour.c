/*
 * A library that holds other hooks to what extensions such as TimescaleDB and Citus assume:
 * that every plan enters through its planner hook, and that a parameter list is NULL or has
 * parameters. It also has a table access method that is not the server's heap.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "executor/executor.h"
#include "fmgr.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"

PG_MODULE_MAGIC;

static planner_hook_type next_planner;
static set_rel_pathlist_hook_type next_pathlist;
static ExecutorStart_hook_type next_start;
static bool is_planning;

static PlannedStmt *
enter_planner(Query *query, const char *text, int options, ParamListInfo parameters)
{
	bool		was_planning = is_planning;
	PlannedStmt *volatile plan = NULL;

	is_planning = true;
	PG_TRY();
	{
		if (next_planner)
			plan = next_planner(query, text, options, parameters);
		else
			plan = standard_planner(query, text, options, parameters);
	}
	PG_FINALLY();
	{
		is_planning = was_planning;
	}
	PG_END_TRY();
	return plan;
}

static void
check_scan(PlannerInfo *root, RelOptInfo *relation, Index index, RangeTblEntry *entry)
{
	if (!is_planning)
		elog(ERROR, "a scan was planned outside the neighbour's planner hook");
	if (next_pathlist)
		next_pathlist(root, relation, index, entry);
}

static void
check_parameters(QueryDesc *execution, int flags)
{
	ParamListInfo list = execution->params;

	if (list != NULL && list->numParams == 0 && list->paramFetch == NULL)
		elog(ERROR, "the neighbour was given an empty parameter list");
	if (next_start)
		next_start(execution, flags);
	else
		standard_ExecutorStart(execution, flags);
}

PG_FUNCTION_INFO_V1(other_access_method);

Datum
other_access_method(PG_FUNCTION_ARGS)
{
	static TableAmRoutine routines;

	routines = *GetHeapamTableAmRoutine();
	PG_RETURN_POINTER(&routines);
}

PGDLLEXPORT void _PG_init(void);

void
_PG_init(void)
{
	next_planner = planner_hook;
	next_pathlist = set_rel_pathlist_hook;
	next_start = ExecutorStart_hook;
	planner_hook = enter_planner;
	set_rel_pathlist_hook = check_scan;
	ExecutorStart_hook = check_parameters;
}
