/* The table of operations, which is compiled once for each width of vector. kernel.h explains the signatures. */
#include "lanes.h"
#include "elementary.h"
#include "functions.h"
#include "matrices.h"
#include "rows.h"
#include "evaluation.h"
#include "intervals.h"
#include "corridor.h"
#include "tape.h"
#include "forward.h"
#include "backward.h"
#include "linearization.h"
#include "zonotopes.h"
#include "influence.h"

const Operation OPERATIONS[] = {
    {"evaluate", "ic >oc", true, plan_evaluation},
    {"bound_outputs", "ic ic >oc >oc", true, plan_intervals},
    {"corridor", "=g * ic ic o >bic >boc", true, plan_corridor},
    {"linearize", "=a =v =p ic gic ic ic ic >foc >coi >coa >?#!s >?btc ?ciq", true, plan_linearization},
    {"support", "!cng fnc coi >oc", false, plan_support},
    {"image_errors", "fnc coi oc >oc >#!o", false, plan_image_errors},
    {"image", "=a =s =k !cng fnc con oc ?oc ?oc ?coe oc #!o >!cmh >fmc", false, plan_image},
    {"influence", "=s !cnx !cny con coa oc >!cmx >!cmy", false, plan_influence},
    {0},
};
